"""The live limit: the street's meter, and the room that each home may use now."""
