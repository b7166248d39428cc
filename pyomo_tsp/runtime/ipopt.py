"""What every use of the Ipopt in casadi starts from."""

# Unless told otherwise, Ipopt reads any ipopt.opt in the working folder.
QUIET = {"sb": "yes", "print_level": 0, "option_file_name": ""}
