"""What exists only for XLA: barriers, loops by platform, small linear algebra, compiler options and guards."""
