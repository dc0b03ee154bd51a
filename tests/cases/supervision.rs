//! GOOSE and SV supervision.
