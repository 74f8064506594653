// An everyday tour with go-redis's default settings: `tour PORT`.
package main

import (
	"context"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

var ctx = context.Background()

func expect[T any](got, expected T) {
	if !reflect.DeepEqual(got, expected) {
		panic(fmt.Sprintf("expected %#v, got %#v", expected, got))
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func handshake(client *redis.Client) {
	info := must(client.ClientInfo(ctx).Result())
	expect(info.Resp, 3)
	expect(strings.HasPrefix(info.LibName, "go-redis"), true)
	expect(must(client.Command(ctx).Result())["get"].ReadOnly, true)
	expect(must(client.ConfigGet(ctx, "databases").Result()), map[string]string{"databases": "16"})
	expect(must(client.InfoMap(ctx).Result())["Replication"]["role"], "master")

	must(client.ACLSetUser(ctx, "ann", "on", ">secret", "+get", "+select", "~*").Result())
	limited := redis.NewClient(&redis.Options{Addr: client.Options().Addr, Username: "ann", Password: "secret", DB: 2})
	expect[error](limited.Get(ctx, "absent").Err(), redis.Nil)
	expect(redis.HasErrorPrefix(limited.Del(ctx, "absent").Err(), "NOPERM"), true)
	refusal := must(client.ACLLog(ctx, 1).Result())[0]
	expect([]string{refusal.Object, refusal.ClientInfo.User}, []string{"del", "ann"})
}

func types(client *redis.Client) {
	must(client.Set(ctx, "string", "\x00\xff", time.Hour).Result())
	expect(must(client.Get(ctx, "string").Result()), "\x00\xff")
	expect(must(client.TTL(ctx, "string").Result()) > time.Minute, true)
	must(client.HSet(ctx, "hash", "a", 1, "b", 2).Result())
	expect(must(client.HGetAll(ctx, "hash").Result()), map[string]string{"a": "1", "b": "2"})
	must(client.RPush(ctx, "list", 3, 1, 2).Result())
	expect(must(client.Sort(ctx, "list", &redis.Sort{}).Result()), []string{"1", "2", "3"})
	must(client.SAdd(ctx, "set", "a", "b").Result())
	expect(must(client.SMembersMap(ctx, "set").Result()), map[string]struct{}{"a": {}, "b": {}})
	scores := []redis.Z{{Score: 1.5, Member: "a"}, {Score: 2, Member: "b"}}
	must(client.ZAdd(ctx, "zset", scores...).Result())
	expect(must(client.ZRangeWithScores(ctx, "zset", 0, -1).Result()), scores)
	expect(redis.HasErrorPrefix(client.LPop(ctx, "string").Err(), "WRONGTYPE"), true)

	var keys []string
	for scan := client.Scan(ctx, 0, "s*", 1).Iterator(); scan.Next(ctx); {
		keys = append(keys, scan.Val())
	}
	slices.Sort(keys)
	expect(slices.Compact(keys), []string{"set", "string"})
}

func streams(client *redis.Client) {
	must(client.XGroupCreateMkStream(ctx, "stream", "group", "$").Result())
	id := must(client.XAdd(ctx, &redis.XAddArgs{Stream: "stream", Values: []string{"field", "value"}}).Result())
	read := &redis.XReadGroupArgs{Group: "group", Consumer: "consumer", Streams: []string{"stream", ">"}}
	expect(must(client.XReadGroup(ctx, read).Result())[0].Messages[0].Values, map[string]any{"field": "value"})
	expect(must(client.XInfoGroups(ctx, "stream").Result())[0].Pending, 1)
	expect(must(client.XInfoStreamFull(ctx, "stream", 0).Result()).LastGeneratedID, id)
	expect(must(client.XAck(ctx, "stream", "group", id).Result()), 1)
}

func pipelines(client *redis.Client) {
	pipeline := client.Pipeline()
	for range 5000 {
		pipeline.Incr(ctx, "count")
	}
	results := must(pipeline.Exec(ctx))
	expect(len(results), 5000)
	for index, result := range results {
		expect(result.(*redis.IntCmd).Val(), int64(index+1))
	}
}

func transactions(client *redis.Client) {
	withdraw := func(meanwhile func()) error {
		return client.Watch(ctx, func(watched *redis.Tx) error {
			meanwhile()
			transaction := watched.TxPipeline()
			transaction.DecrBy(ctx, "balance", 3)
			_, err := transaction.Exec(ctx)
			return err
		}, "balance")
	}
	expect[error](withdraw(func() { must(client.Set(ctx, "balance", 10, 0).Result()) }), redis.TxFailedErr)
	expect(withdraw(func() {}), nil)
	expect(must(client.Get(ctx, "balance").Int()), 7)
}

func scripts(client *redis.Client) {
	add := redis.NewScript("return redis.call('INCRBY', KEYS[1], ARGV[1])")
	expect(must(add.Run(ctx, client, []string{"sum"}, 2).Int()), 2)
	expect(must(add.EvalSha(ctx, client, []string{"sum"}, 3).Int()), 5)
	library := "#!lua name=library\nredis.register_function('first', function(_, args) return args[1] end)"
	must(client.FunctionLoad(ctx, library).Result())
	expect(must(client.FCall(ctx, "first", nil, "word").Text()), "word")
	expect(must(client.FunctionList(ctx, redis.FunctionListQuery{}).Result())[0].Functions[0].Name, "first")
}

func pubsub(client *redis.Client) {
	listener := client.PSubscribe(ctx, "n*")
	defer listener.Close()
	expect(must(listener.Receive(ctx)).(*redis.Subscription).Count, 1)
	expect(must(client.Publish(ctx, "news", "hello").Result()), 1)
	expect(*<-listener.Channel(), redis.Message{Pattern: "n*", Channel: "news", Payload: "hello"})
}

func blockingPops(client *redis.Client) {
	go func() {
		for !strings.Contains(must(client.Info(ctx, "clients").Result()), "blocked_clients:1") {
			time.Sleep(5 * time.Millisecond)
		}
		must(client.RPush(ctx, "queue", "job").Result())
	}()
	expect(must(client.BLPop(ctx, 0, "queue").Result()), []string{"queue", "job"})
}

func main() {
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:" + os.Args[1]})
	stops := []func(*redis.Client){handshake, types, streams, pipelines, transactions, scripts, pubsub, blockingPops}
	for _, stop := range stops {
		stop(client)
	}
	fmt.Println("end of the tour")
}
