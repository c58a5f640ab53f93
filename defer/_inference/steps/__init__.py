"""The stages of the method, one a module. `outline` says which runs next."""
