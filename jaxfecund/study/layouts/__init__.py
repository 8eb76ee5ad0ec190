"""One module for each way of laying a study out in a table."""
