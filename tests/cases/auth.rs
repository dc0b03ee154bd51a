//! Authenticated DNP3 broadcasts and controls.
