"""All that is known about earlier releases, so that what they stored still opens."""
