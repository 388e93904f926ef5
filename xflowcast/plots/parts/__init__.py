"""What figures share: text, ticks, panels, colours, maps, and the choice of what to show."""
