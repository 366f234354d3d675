//! Waits for the bus's effects.

use std::task::{Context, Poll};

use crate::execution::effects;
use crate::node::Shared;

pub async fn follow(shared: Shared) {
    let next = |cx: &mut Context| {
        shared.with(|node| {
            node.cluster.as_mut().map_or(Poll::Ready(None), |cluster| cluster.poll_effect(cx))
        })
    };
    while let Some(effect) = std::future::poll_fn(next).await {
        shared.with(|node| effects::refresh(node, Some(effect)));
    }
}
