//! A connection that is made when it is needed, and made anew after it broke.

use std::sync::Arc;

use perdure_control::client::{Client, ClientError, Connection};
use perdure_formats::resp::Value;

use super::Access;

/// Its calls may be cancelled, and their time includes connecting. Two of them may reach different processes.
pub struct ServerClient {
    access: Arc<Access>,
    connection: Option<Connection>,
}

impl ServerClient {
    pub fn new(access: Arc<Access>) -> Self {
        Self { access, connection: None }
    }
}

impl Client for ServerClient {
    async fn call_without_deadline(&mut self, command: &[&str]) -> Result<Value, ClientError> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.access.connect().await?,
        };
        let reply = connection.call_without_deadline(command).await;
        if !matches!(reply, Err(ClientError::Down(_))) {
            self.connection = Some(connection);
        }
        reply
    }
}
