"""Problems written against the public interface."""
