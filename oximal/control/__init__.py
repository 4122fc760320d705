"""Step 5: closed loops. The protocol between controllers and a plant, and the state that controllers carry."""
