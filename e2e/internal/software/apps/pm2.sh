# pm2 as its Docker guide runs it. Cluster mode lets a restart lose no request.
set -e
export PM2_HOME=/tmp/pm2 PM2_DISABLE_VERSION_CHECK=true
mkdir $PM2_HOME
# Its survey of the host would otherwise run at each of its shortened looks.
echo '{"pm2": {"sysmonit": "false"}}' >$PM2_HOME/module_conf.json
exec node /node_modules/pm2/bin/pm2-runtime start --instances=1 "$@"
