//! Groups of appliances, key changes and restarts.
