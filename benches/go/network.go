// Rows that use loopback sockets.

package main

import (
	"fmt"
	"io"
	"net"
	"time"
)

func echo(j job, pause time.Duration) {
	connections, each := j.split()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	clients := make([]net.Conn, connections)
	for i := range clients {
		clients[i] = must(net.Dial("tcp", listener.Addr().String()))
		server := must(listener.Accept())
		go func() {
			defer server.Close()
			message := make([]byte, 64)
			for {
				if _, err := io.ReadFull(server, message); err != nil {
					return
				}
				must(server.Write(message))
			}
		}()
	}
	start := startStopwatch()
	echoed := sumOf(connections, func(i int) (echoed int) {
		client := clients[i]
		defer client.Close()
		var message, reply [64]byte
		for trip := range each {
			for at := range message {
				message[at] = byte(trip)
			}
			must(client.Write(message[:]))
			must(io.ReadFull(client, reply[:]))
			if reply == message {
				echoed++
			}
			time.Sleep(pause)
		}
		return echoed
	})
	check(echoed, connections*each)
	reportPerOp(start, connections*each)
}

var response = []byte("HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 13\r\n\r\nHello, world!")

// serveHTTP leaves net/http out, which does far more than the other sides' servers.
func serveHTTP(job) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Println(listener.Addr())
	for {
		go answerRequests(must(listener.Accept()))
	}
}

func answerRequests(stream net.Conn) {
	const blankLine = '\r'<<24 | '\n'<<16 | '\r'<<8 | '\n'
	defer stream.Close()
	buffer := make([]byte, 4096)
	var lastFour uint32
	for {
		read, err := stream.Read(buffer)
		if err != nil {
			return
		}
		for _, b := range buffer[:read] {
			if lastFour = lastFour<<8 | uint32(b); lastFour == blankLine {
				if _, err := stream.Write(response); err != nil {
					return
				}
			}
		}
	}
}
