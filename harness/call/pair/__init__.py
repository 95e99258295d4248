"""Two terminals, with the impaired network between them."""
