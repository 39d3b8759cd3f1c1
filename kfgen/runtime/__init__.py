"""What is the same in every generated module. The build copies it in."""
