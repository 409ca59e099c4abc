"""The methods that users name, each of which plans a solver for a problem."""
