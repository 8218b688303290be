// Programs of mixed shape.

package main

import (
	"context"
	"fmt"
	"sync"
	"time"
)

func xorshift(state uint64) uint64 {
	state ^= state << 13
	state ^= state >> 7
	return state ^ state<<17
}

func generate(item int) []byte {
	block := make([]byte, 256)
	state := uint64(item) + 1
	for i := range block {
		state = xorshift(state)
		block[i] = byte(state)
	}
	return block
}

func encode(block []byte) []byte {
	const digits = "0123456789abcdef"
	text := make([]byte, 0, 2*len(block))
	for _, b := range block {
		text = append(text, digits[b>>4], digits[b&15])
	}
	return text
}

// digest is 32-bit FNV-1a.
func digest(text []byte) int {
	hash := uint32(2166136261)
	for _, b := range text {
		hash = (hash ^ uint32(b)) * 16777619
	}
	return int(hash)
}

func stage[In, Out any](workers int, input <-chan In, work func(In) Out) <-chan Out {
	output := make(chan Out, 64)
	go func() {
		sumOf(workers, func(int) int {
			for item := range input {
				output <- work(item)
			}
			return 0
		})
		close(output)
	}()
	return output
}

func pipeline(j job) {
	want := 0
	for item := range j.ops {
		want += digest(encode(generate(item)))
	}
	start := startStopwatch()
	items := make(chan int, 64)
	go func() {
		for item := range j.ops {
			items <- item
		}
		close(items)
	}()
	sum := 0
	for hash := range stage(j.tasks, stage(j.tasks, stage(j.tasks, items, generate), encode), digest) {
		sum += hash
	}
	check(sum, want)
	reportPerOp(start, j.ops)
}

const roomSize = 50

type message struct {
	number int
	text   string
}

func hub(joins <-chan chan<- *message, posts <-chan *message, quit <-chan struct{}) {
	var inboxes []chan<- *message
	for {
		select {
		case inbox := <-joins:
			inboxes = append(inboxes, inbox)
		case post := <-posts:
			for _, inbox := range inboxes {
				inbox <- post
			}
		case <-quit:
			for _, inbox := range inboxes {
				close(inbox)
			}
			return
		}
	}
}

// room returns the sum of the numbers of all the messages that its members read.
func room(each int) int {
	joins, posts, quit := make(chan chan<- *message), make(chan *message), make(chan struct{})
	go hub(joins, posts, quit)
	var joined sync.WaitGroup
	joined.Add(roomSize)
	go func() {
		joined.Wait()
		sumOf(roomSize, func(member int) int {
			for number := 1; number <= each; number++ {
				posts <- &message{number, fmt.Sprintf("member %d says hello", member)}
			}
			return 0
		})
		close(quit)
	}()
	return sumOf(roomSize, func(int) (sum int) {
		inbox := make(chan *message, 16)
		joins <- inbox
		joined.Done()
		for post := range inbox {
			if post.text[0] == 'm' {
				sum += post.number
			}
		}
		return sum
	})
}

func chat(j job) {
	rooms, deliveries := j.split()
	each := max(deliveries/(roomSize*roomSize), 1)
	start := startStopwatch()
	check(sumOf(rooms, func(int) int { return room(each) }), rooms*roomSize*roomSize*sumBelow(each+1))
	reportPerOp(start, rooms*roomSize*roomSize*each)
}

type entry struct {
	value   int
	expires time.Time
}

type request struct {
	key   int
	reply chan<- int
}

type expiringCache struct {
	lock     sync.RWMutex
	entries  map[int]entry
	requests chan request
}

func (c *expiringCache) get(ctx context.Context, key int) (int, error) {
	c.lock.RLock()
	cached, ok := c.entries[key]
	c.lock.RUnlock()
	if ok && time.Now().Before(cached.expires) {
		return cached.value, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	reply := make(chan int, 1)
	c.requests <- request{key, reply}
	select {
	case value := <-reply:
		fresh := entry{value, time.Now().Add(20 * time.Millisecond)}
		c.lock.Lock()
		c.entries[key] = fresh
		c.lock.Unlock()
		return value, nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

func (c *expiringCache) sweep(ctx context.Context) {
	ticker := time.NewTicker(5 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			now := time.Now()
			c.lock.Lock()
			for key, cached := range c.entries {
				if !now.Before(cached.expires) {
					delete(c.entries, key)
				}
			}
			c.lock.Unlock()
		case <-ctx.Done():
			return
		}
	}
}

func cache(j job) {
	clients, each := j.split()
	ctx, cancel := context.WithCancel(context.Background())
	c := &expiringCache{entries: map[int]entry{}, requests: make(chan request, 64)}
	start := startStopwatch()
	go c.sweep(ctx)
	for range 4 {
		go func() {
			for r := range c.requests {
				r.reply <- r.key * r.key
			}
		}()
	}
	correct := sumOf(clients, func(client int) (correct int) {
		state := uint64(client) + 1
		for i := range each {
			state = xorshift(state)
			key := int(state % 256)
			if i%10 == 0 {
				key = int(state % 1_000_000)
			}
			if must(c.get(ctx, key)) == key*key {
				correct++
			}
		}
		return correct
	})
	cancel()
	close(c.requests)
	check(correct, clients*each)
	reportPerOp(start, clients*each)
}
