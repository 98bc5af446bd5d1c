"""Local descents as pure state transitions. They know nothing of problems, budgets or each other.

Each is told the values and derivatives at the point that it has asked for, and answers with the next point and a
`Status`. Every task descends by itself; the arrays have a leading axis of tasks.
"""
