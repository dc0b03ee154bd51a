//! MMS over TCP (IEC 61850-8-1).
