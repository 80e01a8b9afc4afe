"""What every layer needs: array types, errors, wording, and facts about the machine."""
