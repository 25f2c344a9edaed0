"""What a blur is: kernels, shapes and measured kernels."""
