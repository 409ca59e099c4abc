"""One file for each family of kernels. Defining its class registers it, for kernel text and for saved files."""
