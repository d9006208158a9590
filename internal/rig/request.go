package rig

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Address returns HOST:PORT. On faasd it reads the leases, as faasd's provider does.
func (f *Function) Address() string {
	host := f.address.String()
	if f.Network == Faasd {
		c, _ := f.Inspect()
		leases, _ := os.ReadDir(f.node.FaasdLeases())
		for _, lease := range leases {
			content, _ := os.ReadFile(filepath.Join(f.node.FaasdLeases(), lease.Name()))
			if strings.Join(strings.Fields(string(content)), " ") == fmt.Sprintf("%s-%d eth1", f.ID, c.PID) {
				host = lease.Name()
			}
		}
	}
	return net.JoinHostPort(host, strconv.Itoa(f.Port))
}

// URL returns the address of a path.
func (f *Function) URL(path string) string { return "http://" + f.Address() + path }

// Get makes one request on a new connection, with no retry, and returns the body.
func (f *Function) Get(path string) (string, error) { return Get(f.node.HTTP(false), f.URL(path)) }

// Dial connects from the node's network namespace.
func (n *Node) Dial(ctx context.Context, network, address string) (connection net.Conn, err error) {
	err = n.Enter(func() error {
		connection, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return connection, err
}

// HTTP returns a client on the node.
func (n *Node) HTTP(keepAlive bool) *http.Client {
	return &http.Client{Timeout: n.patience(), Transport: &http.Transport{DisableKeepAlives: !keepAlive, DialContext: n.Dial}}
}

// Get returns the body of a successful answer. It sends a POST, which Go's client never repeats
// by itself on a connection that broke.
func Get(client *http.Client, url string) (string, error) {
	response, err := client.Post(url, "", nil)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, response.Status, body)
	}
	return string(body), err
}
