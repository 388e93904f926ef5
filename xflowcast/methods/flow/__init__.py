"""The default method: a blend of the linear forecast and a conditional flow."""
