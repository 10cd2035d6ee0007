"""The public interface for methods. The first-order and textbook methods are written against it, as users' are."""
