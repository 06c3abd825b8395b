"""The models that users build, and the plain form in which the engine reads them."""
