"""The HTML report: what each kind of result says, and the page that it stands on."""
