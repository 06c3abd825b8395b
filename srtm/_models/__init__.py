"""The models that users build, and the plain form in which the core reads them."""
