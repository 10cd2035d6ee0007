"""Reading pandapower nets. pandapower takes seconds to import, so only function bodies import it."""
