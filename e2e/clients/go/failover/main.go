// Uses several types with go-redis, before and after a primary dies.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func expect[T comparable](found, wanted T) {
	if found != wanted {
		log.Fatalf("found %v and not %v", found, wanted)
	}
}

func main() {
	// The retries outlast the ten seconds for which the client trusts its slot map.
	options := redis.ClusterOptions{MaxRedirects: 500, MaxRetryBackoff: 200 * time.Millisecond}
	for _, port := range os.Args[1:] {
		options.Addrs = append(options.Addrs, "127.0.0.1:"+port)
	}
	ctx, cluster := context.Background(), redis.NewClusterClient(&options)
	add := redis.NewScript("return redis.call('hincrby', KEYS[1], 'visits', ARGV[1])")

	must(cluster.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for number := range 200 {
			pipe.HSet(ctx, fmt.Sprint("user:", number), "visits", number)
		}
		return nil
	}))
	must(cluster.ZAdd(ctx, "{b}scores", redis.Z{Score: 1.5, Member: "a"}).Result())

	fmt.Println("paused")
	must(io.ReadAll(os.Stdin))

	for number := range 200 {
		keys := []string{fmt.Sprint("user:", number)}
		expect(must(add.Run(ctx, cluster, keys, 1).Int()), number+1)
	}
	best := must(cluster.ZRangeWithScores(ctx, "{b}scores", 0, 0).Result())
	expect(best[0], redis.Z{Score: 1.5, Member: "a"})
}
