"""Media as images. x runs along the width, y down from the top, and z through the pages."""
