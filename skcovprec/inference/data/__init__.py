"""The data and the model, in the form that every method works on."""
