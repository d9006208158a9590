set -e
bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | tail -n 1)
as_nobody="/usr/bin/setpriv --reuid nobody --regid nogroup --clear-groups"
install -d -o nobody /data
$as_nobody "$bin/initdb" --no-sync --auth trust --username postgres /data
echo "host all all samenet trust" >>/data/pg_hba.conf
echo "CREATE TABLE done (queue text, job int)" | $as_nobody "$bin/postgres" --single -D /data postgres
exec $as_nobody "$bin/postgres" -D /data -k /data -c 'listen_addresses=*'
