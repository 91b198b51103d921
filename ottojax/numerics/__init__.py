"""Mathematics with no physics."""
