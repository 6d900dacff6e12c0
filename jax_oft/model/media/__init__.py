"""What a medium is made of: physical quantities, shapes, and the edges between materials."""
