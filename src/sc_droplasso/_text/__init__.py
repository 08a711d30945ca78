"""The one reader of text files, whether a program, a spreadsheet or R has saved them."""
