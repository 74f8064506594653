//! Commands that save, rewrite, wait for the disk, and stop the server.

use perdure_store::command::{Categories, Flags, Traits};
use perdure_store::commands::arguments::{integer, integer_in, integer_or, keyword, timeout_ms};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{ADMIN, ANY_TIME, ServerCommand as Command, ok};
use crate::clients::{Client, Durability};
use crate::server::Server;
use crate::shard::Shutdown;
use perdure_persistence::Purpose;

const ALONE: Flags = ADMIN.union(Flags::NO_MULTI);
const SAVE_RUNNING: Error = Error::fixed("ERR Background save already in progress");

pub const COMMANDS: &[Command] = &[
    Command::new("save", 1, save, "Writes the RDB file, and answers when it is on disk. Other clients go on.")
        .flag(ALONE),
    Command::new("bgsave", -1, bgsave, "Starts, schedules or cancels writing the RDB file.").flag(ADMIN),
    Command::new("bgrewriteaof", 1, bgrewriteaof, "Starts or schedules a rewrite of the log.").flag(ADMIN),
    Command::new("lastsave", 1, lastsave, "Gives the time of the last good save.")
        .fast()
        .flag(ANY_TIME)
        .dangerous()
        .categories(Categories::ADMIN),
    Command::new("waitaof", 4, waitaof, "Waits until the connection's writes are synced.")
        .flag(Flags::BLOCKING)
        .categories(Categories::CONNECTION),
    Command::new("wait", 3, wait, "Waits until replicas have the connection's writes.")
        .flag(Flags::BLOCKING)
        .categories(Categories::CONNECTION),
    Command::new("shutdown", -1, shutdown, "Syncs the log, saves, and stops the server.")
        .flag(ALONE)
        .flag(ANY_TIME)
        .flag(Flags::ALLOW_BUSY)
        .traits(Traits::WHILE_DRAINING)
        .traits(Traits::BUSY_NEEDS_NOSAVE),
];

fn save(server: &mut Server, client: &mut Client, _: Args) -> Result {
    if server.persistence().current() == Some(&Purpose::Save) {
        return Err(SAVE_RUNNING);
    }
    let ticket = server.persist().0.request_attended(Purpose::Save);
    server.start_snapshot();
    server.wait_for_task(client, ticket, |reply, result| match result {
        Ok(_) => reply.ok(),
        Err(cause) => reply.error(&format!("ERR {cause}")),
    });
    Ok(())
}

/// Queues a task, and returns whether it has started.
fn begin(server: &mut Server, purpose: Purpose) -> bool {
    server.persist().0.request(purpose.clone());
    server.start_snapshot();
    !server.is_nested() && server.persistence().current() == Some(&purpose)
}

fn bgsave(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let may_schedule = match args[1..] {
        [] => server.is_nested(),
        [option] if keyword(option).as_bytes() == b"SCHEDULE" => true,
        [option] if keyword(option).as_bytes() == b"CANCEL" => return cancel_save(server, client),
        _ => return Err(Error::SYNTAX),
    };
    match server.persistence().current() {
        Some(Purpose::Save) => return Err(SAVE_RUNNING),
        Some(Purpose::Rewrite) if !may_schedule => {
            return Err(Error::fixed(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
                 schedule a BGSAVE whenever possible.",
            ));
        }
        _ => {}
    }
    let has_started = begin(server, Purpose::Save);
    client.reply().simple(if has_started { "Background saving started" } else { "Background saving scheduled" });
    Ok(())
}

fn cancel_save(server: &mut Server, client: &mut Client) -> Result {
    let (persistence, mut context) = server.persist();
    let was_running = persistence.current() == Some(&Purpose::Save);
    if !persistence.cancel(&Purpose::Save, &mut context) {
        return Err(Error::fixed("ERR Background saving is currently not in progress or scheduled"));
    }
    client.reply().simple(if was_running {
        "Background saving cancelled"
    } else {
        "Scheduled background saving cancelled"
    });
    Ok(())
}

fn bgrewriteaof(server: &mut Server, client: &mut Client, _: Args) -> Result {
    if let Some(cause) = server.persistence().rewrite_obstacle() {
        return Err(Error::new(format!(
            "ERR Can't rewrite the append only file while it cannot be appended to: {cause}"
        )));
    }
    // Only the outcome shows whether the data fits, and that comes soon with so little room.
    if server.persistence().is_disk_full() && !server.is_nested() {
        let ticket = server.persist().0.request(Purpose::Rewrite);
        server.start_snapshot();
        server.wait_for_task(client, ticket, |reply, result| match result {
            Ok(_) => reply.simple("Background append only file rewriting started"),
            Err(cause) => reply.error(&format!(
                "ERR The rewrite failed on a full disk: {cause}. Delete more data, or enlarge the disk."
            )),
        });
        return Ok(());
    }
    if server.persistence().current() == Some(&Purpose::Rewrite) {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    let verb = if begin(server, Purpose::Rewrite) { "started" } else { "scheduled" };
    client.reply().simple(&format!("Background append only file rewriting {verb}"));
    Ok(())
}

fn lastsave(server: &mut Server, client: &mut Client, _: Args) -> Result {
    client.reply().integer(server.persistence().last_save().wall.as_secs() as i64);
    Ok(())
}

fn check_primary(server: &Server, name: &str) -> Result {
    if server.shard().replication().is_primary() {
        return Ok(());
    }
    Err(Error::new(format!("ERR {name} cannot be used with replica instances.")))
}

fn waitaof(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let is_local = integer_in(args[1], 0..=1)? == 1;
    let replicas = integer_or(args[2], 0..=i64::MAX, "ERR value is out of range, must be positive")? as usize;
    let timeout = timeout_ms(args[3], server.now().unix_ms())?;
    check_primary(server, "WAITAOF")?;
    server.wait_until_durable(client, Durability { is_local, replicas, is_for_aof: true }, timeout);
    Ok(())
}

fn wait(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let replicas = integer(args[1])?.max(0) as usize;
    let timeout = timeout_ms(args[2], server.now().unix_ms())?;
    check_primary(server, "WAIT")?;
    server.wait_until_durable(client, Durability { is_local: false, replicas, is_for_aof: false }, timeout);
    Ok(())
}

fn shutdown(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let mut shutdown = Shutdown::default();
    for arg in &args[1..] {
        match keyword(arg).as_bytes() {
            b"SAVE" if shutdown.save != Some(false) => shutdown.save = Some(true),
            b"NOSAVE" if shutdown.save != Some(true) => shutdown.save = Some(false),
            b"FORCE" => shutdown.force = true,
            b"NOW" => shutdown.now = true,
            // It concerns clusters.
            b"SAFE" => {}
            b"ABORT" if args.len() == 2 => {
                return if server.shard_mut().abort_shutdown() {
                    ok(client)
                } else {
                    Err(Error::fixed("ERR No shutdown in progress."))
                };
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    log::warn!("User requested shutdown...");
    server.shut_down(client, shutdown);
    Ok(())
}
