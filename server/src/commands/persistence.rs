//! Commands that save, rewrite, wait for the disk, and stop the server.

use perdure_store::command::{Categories, Flags, Traits};
use perdure_store::commands::arguments::{integer, integer_in, integer_or, keyword, timeout_ms};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{ADMIN, ANY_TIME, ServerCommand as Command, ok};
use crate::engine::{Client, Engine, Shutdown};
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

fn save(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    if engine.persistence().current() == Some(&Purpose::Save) {
        return Err(SAVE_RUNNING);
    }
    let ticket = engine.persist().0.request_attended(Purpose::Save);
    engine.start_snapshot();
    engine.wait_for_task(client, ticket, |reply, result| match result {
        Ok(_) => reply.ok(),
        Err(cause) => reply.error(&format!("ERR {cause}")),
    });
    Ok(())
}

/// Queues a task, and returns whether it has started.
fn begin(engine: &mut Engine, purpose: Purpose) -> bool {
    engine.persist().0.request(purpose.clone());
    engine.start_snapshot();
    !engine.is_nested() && engine.persistence().current() == Some(&purpose)
}

fn bgsave(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let may_schedule = match args[1..] {
        [] => engine.is_nested(),
        [option] if keyword(option).as_bytes() == b"SCHEDULE" => true,
        [option] if keyword(option).as_bytes() == b"CANCEL" => return cancel_save(engine, client),
        _ => return Err(Error::SYNTAX),
    };
    match engine.persistence().current() {
        Some(Purpose::Save) => return Err(SAVE_RUNNING),
        Some(Purpose::Rewrite) if !may_schedule => {
            return Err(Error::fixed(
                "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
                 schedule a BGSAVE whenever possible.",
            ));
        }
        _ => {}
    }
    let has_started = begin(engine, Purpose::Save);
    client.reply().simple(if has_started { "Background saving started" } else { "Background saving scheduled" });
    Ok(())
}

fn cancel_save(engine: &mut Engine, client: &mut Client) -> Result {
    let (persistence, mut turn) = engine.persist();
    let was_running = persistence.current() == Some(&Purpose::Save);
    if !persistence.cancel(&Purpose::Save, &mut turn) {
        return Err(Error::fixed("ERR Background saving is currently not in progress or scheduled"));
    }
    client.reply().simple(if was_running {
        "Background saving cancelled"
    } else {
        "Scheduled background saving cancelled"
    });
    Ok(())
}

fn bgrewriteaof(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    if let Some(cause) = engine.persistence().rewrite_obstacle() {
        return Err(Error::new(format!(
            "ERR Can't rewrite the append only file while it cannot be appended to: {cause}"
        )));
    }
    // Only the outcome shows whether the data fits, and that comes soon with so little room.
    if engine.persistence().is_disk_full() && !engine.is_nested() {
        let ticket = engine.persist().0.request(Purpose::Rewrite);
        engine.start_snapshot();
        engine.wait_for_task(client, ticket, |reply, result| match result {
            Ok(_) => reply.simple("Background append only file rewriting started"),
            Err(cause) => reply.error(&format!(
                "ERR The rewrite failed on a full disk: {cause}. Delete more data, or enlarge the disk."
            )),
        });
        return Ok(());
    }
    if engine.persistence().current() == Some(&Purpose::Rewrite) {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    let verb = if begin(engine, Purpose::Rewrite) { "started" } else { "scheduled" };
    client.reply().simple(&format!("Background append only file rewriting {verb}"));
    Ok(())
}

fn lastsave(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    client.reply().integer(engine.persistence().last_save().wall.as_secs() as i64);
    Ok(())
}

fn check_primary(engine: &Engine, name: &str) -> Result {
    if engine.replication().is_primary() {
        return Ok(());
    }
    Err(Error::new(format!("ERR {name} cannot be used with replica instances.")))
}

fn waitaof(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let local = integer_in(args[1], 0..=1)? == 1;
    let replicas = integer_or(args[2], 0..=i64::MAX, "ERR value is out of range, must be positive")? as usize;
    let timeout = timeout_ms(args[3], engine.now().unix_ms())?;
    check_primary(engine, "WAITAOF")?;
    engine.wait_until_durable(client, [local, true], replicas, timeout);
    Ok(())
}

fn wait(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let replicas = integer(args[1])?.max(0) as usize;
    let timeout = timeout_ms(args[2], engine.now().unix_ms())?;
    check_primary(engine, "WAIT")?;
    engine.wait_until_durable(client, [false, false], replicas, timeout);
    Ok(())
}

fn shutdown(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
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
                return if engine.abort_shutdown() {
                    ok(client)
                } else {
                    Err(Error::fixed("ERR No shutdown in progress."))
                };
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    log::warn!("User requested shutdown...");
    engine.shut_down(Some(client), shutdown);
    Ok(())
}
