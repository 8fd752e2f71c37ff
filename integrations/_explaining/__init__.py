"""From significant pairs to the few that matter: strength, copies, controls and words."""
