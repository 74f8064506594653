//! What tests share: real servers, a client, and waiting.
