"""Tasks' parameters as users have them: arrays, tables, series and objects."""
