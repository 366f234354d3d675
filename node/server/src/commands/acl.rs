//! The ACL command.

use slotwise_commands::{Outcome, Row};
use slotwise_resp::Reply;

use crate::access;
use crate::acl::command;
use crate::clients::Client;
use crate::node::ServerHandler;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("acl|setuser", -3, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Creates or changes a user.", |node, client, args, reply| command::setuser(&mut node.acl, node.table, &node.settings, args, reply).map(|()| access::enforce(&node.acl, &node.observers.pubsub, &mut node.clients, Some(client)))),
    Row("acl|deluser", -3, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Deletes users and closes their connections.", |node, client, args, reply| command::deluser(&mut node.acl, args, reply).map(|()| access::enforce(&node.acl, &node.observers.pubsub, &mut node.clients, Some(client)))),
    Row("acl|getuser", 3, "admin noscript loading stale", "", "Describes a user.", |node, _, args, reply| command::getuser(&node.acl, args, reply)),
    Row("acl|list", 2, "admin noscript loading stale", "", "Lists the users with their rules.", |node, _, _, reply| command::list(&node.acl, reply)),
    Row("acl|users", 2, "admin noscript loading stale", "", "Lists the users' names.", |node, _, _, reply| command::users(&node.acl, reply)),
    Row("acl|whoami", 2, "noscript loading stale", "", "Returns this connection's user.", |node, client, _, reply| whoami(&node.clients[client], reply)),
    Row("acl|cat", -2, "noscript loading stale", "", "Lists the categories, or the commands in one.", |node, _, args, reply| command::cat(node.table, args, reply)),
    Row("acl|dryrun", -4, "admin noscript loading stale", "", "Tells whether a user may run a command.", |node, _, args, reply| command::dryrun(&node.acl, node.table, args, reply)),
    Row("acl|genpass", -2, "noscript loading stale", "", "Makes up a password.", |_, _, args, reply| command::genpass(args, reply)),
    Row("acl|log", -2, "admin noscript loading stale", "", "Lists or clears recent denials.", |node, _, args, reply| command::log(&mut node.acl, node.store.now(), args, reply)),
    Row("acl|load", 2, "admin noscript loading stale", "", "Replaces the users with those in the aclfile.", |node, client, _, reply| command::load(&mut node.acl, node.table, &node.settings, reply).map(|()| access::enforce(&node.acl, &node.observers.pubsub, &mut node.clients, Some(client)))),
    Row("acl|save", 2, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Writes the users to the aclfile.", |node, _, _, reply| command::save(&node.acl, &node.settings, reply)),
];

fn whoami(client: &Client, reply: &mut Reply) -> Outcome {
    reply.bulk(&client.user.borrow().name);
    Ok(())
}
