FROM debian:bookworm-slim
RUN apt-get update -qq && apt-get install -qq --yes --no-install-recommends python3
COPY . /packages
ENV PYTHONPATH=/packages AWS_EC2_METADATA_DISABLED=true
# It ends once its input closes.
CMD ["sh", "-c", "python3 -m moto.server --host 0.0.0.0 --port 5000 & cat"]
