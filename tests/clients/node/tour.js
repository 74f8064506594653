// An everyday tour with ioredis's default settings: `tour.js PORT`.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const { setTimeout } = require("node:timers/promises");
const Redis = require("ioredis");

const connect = (options) => new Redis(Number(process.argv[2]), "127.0.0.1", options);

async function handshake(client) {
  await once(client, "ready");
  assert.match(await client.client("INFO"), /resp=3 lib-name=ioredis/);
  await client.acl("SETUSER", "ann", "on", ">secret", "+@all", "-set", "~*");
  const limited = connect({ username: "ann", password: "secret", db: 2, connectionName: "named" });
  assert.match(await limited.client("INFO"), /name=named .* db=2 .* user=ann /);
  await assert.rejects(limited.set("key", 1), /NOPERM/);
  await limited.quit();
}

async function types(client) {
  const bytes = Buffer.from([0, 255, 13, 10]);
  assert.equal(await client.set("string", bytes, "EX", 1000), "OK");
  assert.deepEqual(await client.getBuffer("string"), bytes);
  assert.equal(await client.get("absent"), null);
  await client.hset("hash", { a: 1, b: 2 });
  assert.deepEqual(await client.hgetall("hash"), { a: "1", b: "2" });
  await client.rpush("list", 3, 1, 2);
  assert.deepEqual(await client.sort("list"), ["1", "2", "3"]);
  await client.sadd("set", "a", "b");
  assert.deepEqual((await client.smembers("set")).sort(), ["a", "b"]);
  await client.zadd("zset", 1.5, "a", 2, "b");
  assert.deepEqual(await client.zrange("zset", 0, -1, "WITHSCORES"), ["a", "1.5", "b", "2"]);
  const id = await client.xadd("stream", "*", "field", "value");
  assert.deepEqual(await client.xread("STREAMS", "stream", 0), [["stream", [[id, ["field", "value"]]]]]);
  const pages = await client.scanStream({ match: "s*", count: 1 }).toArray();
  assert.deepEqual(new Set(pages.flat()), new Set(["set", "stream", "string"]));
  await assert.rejects(client.lpop("string"), /WRONGTYPE/);
}

async function pipelines(client) {
  const results = await client.pipeline(Array.from({ length: 5000 }, () => ["incr", "count"])).exec();
  assert.deepEqual(results, Array.from({ length: 5000 }, (_, index) => [null, index + 1]));
}

async function transactions(client, other) {
  assert.deepEqual(await client.multi().set("balance", 10).decrby("balance", 3).exec(), [[null, "OK"], [null, 7]]);
  await client.watch("balance");
  await other.incr("balance");
  assert.equal(await client.multi().set("balance", 0).exec(), null);
  await assert.rejects(client.multi().set("balance", 0).get().exec(), /EXECABORT/);
  assert.equal(await client.get("balance"), "8");
}

async function scripts(client) {
  client.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], ARGV[1])" });
  assert.equal(await client.add("sum", 2), 2);
  await client.script("FLUSH");
  assert.equal(await client.add("sum", 3), 5);
}

async function pubsub(client, other) {
  await client.subscribe("news");
  await client.psubscribe("n*");
  await client.ssubscribe("shard");
  const messages = Promise.all(["message", "pmessage", "smessage"].map((kind) => once(client, kind)));
  assert.deepEqual([await other.publish("news", "one"), await other.spublish("shard", "two")], [2, 1]);
  assert.deepEqual(await messages, [["news", "one"], ["n*", "news", "one"], ["shard", "two"]]);
}

async function blockingPops(client, other) {
  assert.equal(await client.blpop("queue", 0.01), null);
  const popped = client.blpop("queue", 0);
  while (!(await other.info("clients")).includes("blocked_clients:1")) {
    await setTimeout(5);
  }
  await other.rpush("queue", "job");
  assert.deepEqual(await popped, ["queue", "job"]);
}

async function main() {
  for (const stop of [handshake, types, pipelines, transactions, scripts, pubsub, blockingPops]) {
    console.log(stop.name);
    const clients = [connect(), connect()];
    await stop(...clients);
    await Promise.all(clients.map((client) => client.quit()));
  }
  console.log("end of the tour");
}

main();
