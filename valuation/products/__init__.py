"""Internal. What a product is: a definition, and the built-in types that are shorthand for one."""
