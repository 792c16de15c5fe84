"""What a portfolio holds: from a fund's or a broker's export, or typed on a line."""
