"""Ways to turn one state into many. Each builds a lazy graph from labelled starts."""
