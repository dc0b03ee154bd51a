//! Policies from captures and SCL files.

mod dnp3;
