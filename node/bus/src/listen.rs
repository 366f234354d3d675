//! The bus port.

use std::sync::Arc;
use std::time::Duration;

use slotwise_host::net::Bound;
use slotwise_host::{task, time};

use crate::driver::Driver;
use crate::link;

pub(crate) async fn accept(driver: Arc<Driver>, listener: Bound) {
    let listener = match listener.watch() {
        Ok(listener) => listener,
        Err(error) => return tracing::error!("Cannot watch the cluster bus port: {error}"),
    };
    loop {
        match listener.accept().await {
            Ok(socket) => task::spawn(link::answer(driver.clone(), socket)),
            Err(error) => {
                // Most likely there are no descriptors left, and trying again at once would spin.
                tracing::warn!("Cannot accept a link on the cluster bus: {error}");
                time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
