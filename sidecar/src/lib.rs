//! The persistence manager that runs beside a server.
