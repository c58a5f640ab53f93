"""What every layer shares: types, checks of arguments, names, tables and warnings."""
