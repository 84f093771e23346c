"""What a result's nets say away from its own paths: the policy, the value, and fresh paths."""
