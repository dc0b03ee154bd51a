//! The running appliance: its workers, its key thread and its control side.
