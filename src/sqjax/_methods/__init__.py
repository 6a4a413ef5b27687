"""Published methods, one a file. They import only public names, as a user's own would."""
