// Command fetch caches the pinned npm packages and prints where, for a guest that has no network.
package main

import (
	"fmt"
	"log"

	"github.com/spes/spes/e2e/internal/software"
)

func main() {
	if err := software.FetchNodeModules(); err != nil {
		log.Fatal(err)
	}
	project, err := software.NPMProject()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(project)
}
