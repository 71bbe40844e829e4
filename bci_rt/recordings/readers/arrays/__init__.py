"""Files of named arrays, MATLAB's and NumPy's, and the structs that toolboxes make of them."""
