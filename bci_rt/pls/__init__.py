"""Recursive N-way partial least squares: the tensor estimators."""
