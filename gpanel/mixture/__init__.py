"""From the units' estimates or likelihoods to groups and probabilities. It knows no panel."""
