"""Commands and public functions, which put the other layers together."""
